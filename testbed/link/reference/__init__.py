"""Known frames that stand in for the true channel. They serve the score, never the receiver.

H is the linear channel to the blocks, with the taps that lie outside ``receiver.n_taps``. Clipping
and the LED's nonlinearity count as noise. With the emulator, the bench's response is fitted against
the emulated signal, and H is that after the true paths. The estimator never gets a reference.
Drift below one reference's noise, or between two references, may pass unseen.
"""
