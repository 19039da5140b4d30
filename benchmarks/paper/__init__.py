"""The experiments of section 8 of Grigori and Timsit, "Randomized Householder QR"."""
