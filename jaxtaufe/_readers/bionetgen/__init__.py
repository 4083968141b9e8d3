"""BioNetGen's `.net` files. A file is data: nothing in it is executed, and it names no other."""
