"""The live view: a link that runs until it is cancelled, and takes changes meanwhile."""
