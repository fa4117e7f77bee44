"""What the scales share: named inputs, responses, and the protocol of a material."""
