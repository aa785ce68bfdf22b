"""What the two flowgraphs share: their options, their ports, and ending at rest.

In a flowgraph of your own, anything may stand between our two blocks and the device, if:

1. The Player has a float output for each LED, and the Recorder a float input for each photodiode.
2. Each block's ``rate_hz`` is the true rate at that block. Nothing else checks it.
3. Zeros leave the LED at rest, 1 is full scale, and ``full_scale_v`` counts any gain that you add.
4. The Recorder gets samples all the time, with the source's ``rx_time`` tags.
5. The USRP Sink gets the Player's tags, and its ``async_msgs`` port is joined to the Player's.
6. ``is_model`` is set only if no LED is behind the Player. It then paces the flowgraph itself.
7. ``player.come_to_rest()`` is called before ``stop()``, as ``run`` does.
8. The delay from Player to Recorder is below ``gnuradio.record_after_s``.
"""

import argparse
import signal
import time

try:
    from player import Player
    from recorder import Recorder
except ImportError as error:
    raise SystemExit(
        f"{error}. Run this with GNU Radio's own Python: /usr/bin/python3 after "
        "`apt install gnuradio`, or the python of radioconda's prompt."
    ) from None


def rate_hz(text):
    if not 1e3 <= float(text) <= 1e9:
        raise argparse.ArgumentTypeError("give samples a second from 1e3 to 1e9, such as 1e6")
    return float(text)


def options(description, most_channels):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--rate", type=rate_hz, default=1e6, help="as gnuradio.sample_rate_hz")
    counts = range(1, most_channels + 1)
    add("--channels", type=int, choices=counts, default=1, help="LEDs, each with a photodiode")
    add("--play-address", default="tcp://127.0.0.1:5600", help="as gnuradio.play_address")
    add("--record-address", default="tcp://127.0.0.1:5601", help="as gnuradio.record_address")
    return parser


def ports(args, *, is_model):
    return (
        Player(args.play_address, args.rate, args.channels, is_model),
        Recorder(args.record_address, args.rate, args.channels),
    )


def run(top, player):
    """Until Ctrl-C, SIGTERM or a closed terminal."""
    endings = []
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda number, _: endings.append(number))
    top.start()
    print(f"Running {player.device} at {player.rate_hz:.12g} Sa/s, until Ctrl-C.", flush=True)
    while not endings:
        time.sleep(0.05)
    player.come_to_rest()
    top.stop()
    top.wait()
