"""The algorithms, each a short recipe of operators."""
