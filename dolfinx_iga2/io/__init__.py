"""ParaView files and pictures."""
