"""A USRP with an LFTX and an LFRX, for vlc-testbed. Run it with GNU Radio's Python."""

import common
import lf_boards
from gnuradio import blocks, gr, uhd


def main():
    parser = common.options(__doc__, most_channels=2)
    parser.add_argument("device", help="UHD's address of the USRP, such as addr=192.168.10.2")
    parser.add_argument("--slot", choices=("A", "B"), default="A", help="where the boards sit")
    args = parser.parse_args()
    if not any(key in args.device for key in ("addr=", "serial=", "resource=")):
        parser.error("name one USRP by addr=, serial= or resource=, or UHD takes any that it finds")

    stream = uhd.stream_args(cpu_format="fc32", channels=[0])
    try:
        sink, source = uhd.usrp_sink(args.device, stream, ""), uhd.usrp_source(args.device, stream)
    except RuntimeError as error:
        raise SystemExit(f"The USRP at {args.device} cannot be opened: {error}") from None
    player, recorder = common.ports(args, is_model=False)
    lf_boards.set_up(sink, source, player, recorder, args.slot, args.channels)

    top = gr.top_block()
    join, split = blocks.float_to_complex(), blocks.complex_to_float()
    top.connect(join, sink)
    top.connect(source, split)
    for channel in range(args.channels):
        top.connect((player, channel), (join, channel))
        top.connect((split, channel), (recorder, channel))
    top.msg_connect((sink, "async_msgs"), (player, "async_msgs"))
    common.run(top, player)


if __name__ == "__main__":
    main()
