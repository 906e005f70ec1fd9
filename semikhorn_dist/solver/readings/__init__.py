"""The model of what stations report: ranges, times, angles and powers, joined with motion, odometry and anchors."""
