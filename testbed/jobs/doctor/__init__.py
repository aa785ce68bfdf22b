"""`doctor`: what is wrong with a bench, what each fault costs, and what to do about it.

A fault is named if it costs 1 dB, or is plainly there. ``cost_method`` says how it was priced:

- ``cure``: the bench runs again with the advised keys, or its model does if it refuses them.
- ``twin``: the same frames and noise run on the calibrated model, with the fault and without.
- ``noise-limit``: the model cannot make the fault, so the real run is held against the model.
- ``lost-frames``: by the capacity that is lost, since ``run``'s SNR leaves lost frames out.
- ``shortfall``: the SNR that a BER of 1e-3 needs, less the SNR there is, or else -4 dB.
- ``blocked-beam``: what the SNR may owe to pickup, -20 log10(1 - a) for an amplitude ratio a.

A high-pass of several per cent of the symbol rate may show as ``short-prefix`` too. A dead LED or
photodiode is reported alone. Its AGC and noise suppression have met only our own models of them.
"""
