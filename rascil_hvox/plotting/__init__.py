"""Pictures of images, with sky coordinates."""
