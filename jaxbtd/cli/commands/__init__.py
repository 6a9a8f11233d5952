"""One file for each command. What they share lies beside this folder."""
