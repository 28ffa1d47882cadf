"""The meshes that stcontrol builds from a few numbers: boxes and cylinders."""
