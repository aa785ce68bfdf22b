"""Virtual instruments around the optics. They import no driver.

Each speaks its family's dialect with its known traps, and starts as a careless user left it. They
do not model a generator's images or modulation, a scope's bandwidth or a protection diode. Their
offset ranges and rate steps are unconfirmed, and a deep record of a steady level repeats its
noise. The VXI-11 server has no portmapper, locks or abort channel.
"""
