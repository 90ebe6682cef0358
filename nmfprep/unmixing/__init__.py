"""From a factorisation to the materials' spectra and abundances."""
