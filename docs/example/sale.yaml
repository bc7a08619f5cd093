canvas: { width: 1080, height: 1080, background: "#f6f1e7" }
variables:
  name:                # no default, so the URL must give it
  price:
  was: ""
layers:
  - picture: requested
    box: [60, 60, 960, 700]
    fit: cover
    radius: 40
  - picture: /brand/logo.png
    box: [880, 880, 140, 140]
  - text: "{name}"
    box: [60, 785, 800, 130]
    size: 72           # a long name wraps and shrinks
    valign: middle
    color: "#22303a"
  - text: "€{price}"
    box: [60, 915, 780, 120]
    size: 96
    weight: bold
    color: "#c8372d"
  - text: "was €{was}"
    if: was
    box: [640, 115, 560, 90]
    rotate: 45
    background: "#c8372d"
    color: white
    weight: bold
    align: center
    valign: middle
