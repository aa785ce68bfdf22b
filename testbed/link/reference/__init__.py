"""Known frames that stand in for the true channel. They serve the score, never the receiver."""
