"""How code is compiled and run: stages, loops, threads and the compile cache."""
