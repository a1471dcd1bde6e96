"""What a command computed: its content, its HDF5 file, its tables and its exports."""
