"""Problem files, and studies that run them over a grid."""
