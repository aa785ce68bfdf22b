"""GNU Radio's channel model in a USRP's place, for vlc-testbed. Run it with GNU Radio's Python."""

import common
from gnuradio import blocks, channels, gr


def main():
    parser = common.options(__doc__, most_channels=4)
    parser.add_argument("--gain", type=float, default=0.5, help="from an LED to its photodiode")
    parser.add_argument("--noise", type=float, default=0.002, help="RMS, with 1 as full scale")
    parser.add_argument("--clock-ppm", type=float, default=20, help="how fast the recorder runs")
    args = parser.parse_args()

    top = gr.top_block()
    player, recorder = common.ports(args, is_model=True)
    player.device = recorder.device = "GNU Radio's channel model"
    for channel in range(args.channels):
        model = channels.channel_model(
            noise_voltage=args.noise * 2**0.5,  # Half of its power is in the imaginary part.
            epsilon=1 / (1 + 1e-6 * args.clock_ppm),
            taps=[args.gain],
            noise_seed=1 + channel,
        )
        path = blocks.float_to_complex(), model, blocks.complex_to_real()
        top.connect((player, channel), *path, (recorder, channel))
    common.run(top, player)


if __name__ == "__main__":
    main()
