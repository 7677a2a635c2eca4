"""Low-scaling GW for molecules and nanostructures, with AiiDA provenance."""

__version__ = "0.3.0"
