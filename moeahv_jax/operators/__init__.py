"""The parts that algorithms are made of: mating, variation and survival."""
