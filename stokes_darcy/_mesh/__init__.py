"""The domain: where meshes come from, and how the two sides are cut out of them."""
