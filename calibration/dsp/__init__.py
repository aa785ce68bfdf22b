"""Pure signal processing, shared by the sounder, the receiver and the simulator."""
