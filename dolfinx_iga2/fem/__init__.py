"""Patches as DOLFINx meshes, spaces and forms."""
