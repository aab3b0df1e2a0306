"""Segmented images: their files, and their voxels on each rank."""
