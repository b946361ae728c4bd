format_version: 1
beam: cone
detector_px: [40, 36]
pixel_mm: [4.0, 3.5]
sad_mm: 600.0
sdd_mm: [900.0, 901.0, 902.0]
detector_offset_mm: [1.5, -2.0]
axis_offset_mm: 0.25
detector_roll_deg: 0.5
angles_deg: [0.0, 120.0, 240.0]
