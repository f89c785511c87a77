"""LOrPE itself, in any dimension: kernels, polynomials, filters, binning and selection. Arrays in and out."""
