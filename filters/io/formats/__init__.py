"""File formats, as frames of pixels. They know nothing of scans."""
