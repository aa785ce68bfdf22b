"""Sets a USRP's LFTX and LFRX up to carry real signals from DC."""


def set_up(sink, source, player, recorder, slot="A", channels=1):
    """One channel uses the boards' connectors A. Two travel as I and Q, on A and B."""
    mode = "A" if channels == 1 else "AB"
    for block, port, way in (sink, player, "tx"), (source, recorder, "rx"):
        if mode in block.get_antennas(0):  # An X300 chooses the mode as an antenna.
            block.set_subdev_spec(f"{slot}:0", 0)
            block.set_antenna(mode, 0)
        else:  # An N200 chooses it as a sub-device.
            block.set_subdev_spec(f"{slot}:{mode}", 0)
        info = block.get_usrp_info(0)
        board, wanted = info[f"{way}_subdev_name"], f"LF{way.upper()}"
        if not board.startswith(wanted):  # Any other would block DC, or go on the air.
            raise SystemExit(f"Slot {slot} holds {board}. This flowgraph needs an {wanted} there.")
        block.set_samp_rate(port.rate_hz)
        block.set_center_freq(0.0, 0)
        port.rate_hz = block.get_samp_rate()  # UHD takes the nearest rate that it can make.
        port.device = f"{info['mboard_id']} {info['mboard_serial']} with {board}"
    # The removal is a high-pass filter. Switched off, it keeps its last value until that is set.
    source.set_auto_dc_offset(False, 0)
    source.set_dc_offset(0j, 0)
