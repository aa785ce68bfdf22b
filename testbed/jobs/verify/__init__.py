"""``verify``: what the drivers assume of the instruments, checked through a cable.

The tolerances come from Rigol's Performance Verification Guides for the DG1000Z, DG4000 and
DS1000Z-E, and from the DS1000Z's and InfiniiVision HD3's data sheets as others quote them.
A cable cannot tell the generator's gain from a factor at the scope's input, the one's clock from
the other's, which of them inverts if the offset does too, or a missing cable from a dark LED.
"""
