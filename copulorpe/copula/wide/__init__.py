"""The copula of wide or intricate tables: mixtures, and perhaps a vine, times LOrPE factors on pairs and triples."""
