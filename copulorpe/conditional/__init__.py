"""One column given the others: a learned start times LOrPE corrections on its levels."""
