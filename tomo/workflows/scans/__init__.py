"""From a scan to an image.

`opening` reads the scan, and `layout` places its `axis` and its cells, and takes off any
`artefacts`. Then either `direct` back-projects it, or `slices` fits it, by the route that `default`
picks, with the `margins` that its `shadows` call for. Either way the batches of rows make up a
`volume`. `reconstruction` joins these steps, and sums up.
"""
