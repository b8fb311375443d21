"""What users give: numbers, functions, records and rasters, read into UFL."""
