"""What joins the components: it takes their injections, and gives imbalances, voltages and flows. Private."""
