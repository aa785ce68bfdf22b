"""What the receiver can mend once it has a first idea of the data."""
