"""Where a scan's rotation axis is, how it leans, and how well both are known.

In one sinogram the axis shows in two ways: the centre of `mass` swings about it, and `opposites`,
the views half a turn apart, are `mirror` images in it. A `fan` is made parallel first. `center`
joins the two, `line` joins the rows, and `finding` does it all for a scan, once `turning` has
checked its angles. `upright` turns the projections of a leaning axis, and `sweep` draws a slice for
each of several axes.
"""
