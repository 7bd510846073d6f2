"""Captures sources. The rest of the worker uses only `service.CaptureService`."""
