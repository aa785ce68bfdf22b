"""How far each scheme's BER lies from its closed form on white noise, with sync and estimation.

python benchmarks/schemes_on_white_noise.py [SCHEME ...]
"""

import sys

from tests.white_noise import SYMBOL_SNRS_DB, loss_db

if __name__ == "__main__":
    for scheme in sys.argv[1:] or ("otfs", "ofdm", "dft-s-ofdm", "aco-ofdm", "pam"):
        losses = (f"{name} {loss_db(scheme, name, frames=200):.2f} dB" for name in SYMBOL_SNRS_DB)
        print(f"{scheme}: {', '.join(losses)}", flush=True)
