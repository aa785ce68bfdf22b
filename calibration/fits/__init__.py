"""One measured property a file. Each fit improves its part of a ``PathModel`` from the residual."""
