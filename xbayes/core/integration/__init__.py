"""Integrating exp of splines on polynomial patches, and finding roots."""
