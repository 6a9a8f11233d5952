"""`fuse`: a coarse image with many bands and a sharp one with few give the sharp image with all bands."""
