"""The atoms, one file for each family. `table` lists them in the order in which they are tried."""
