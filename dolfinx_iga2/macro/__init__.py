"""The macro problem: stress at Gauss points, Newton and load steps."""
