"""The ACME resources, one file each. Handlers are plain blocking functions from a request to a reply."""
