"""Turn trace files, array files and arrays into a `Survey`. `inputs.py` is the way in."""
