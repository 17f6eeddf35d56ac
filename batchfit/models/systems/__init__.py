"""The built-in systems. Their public names are in `batchfit.models`."""
