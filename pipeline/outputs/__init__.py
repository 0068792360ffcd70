"""All that is made from a stored result: tables, GeoTIFFs, figures and the report."""
