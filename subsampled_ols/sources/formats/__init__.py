"""Files of other programs. Each is converted once, to CSV text or to Arrow tables."""
