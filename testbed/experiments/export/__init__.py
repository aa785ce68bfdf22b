"""A run folder as one file for other programs: CSV, MAT or HDF5."""
