"""The parts that "auto" adds to the plain iteration, and the methods that are made of them."""
