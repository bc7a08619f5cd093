//! Where each kind of layer lands, and how it looks there.

use thumbring_render::Fit;

use super::*;

#[test]
fn a_layer_is_drawn_only_when_its_condition_holds() {
    let yaml = "
        canvas: { width: 30, height: 10 }
        variables: { was: '', sold: '' }
        layers:
          - { rectangle: black, box: [0, 0, 10, 10], if: was }
          - { rectangle: black, box: [10, 0, 10, 10], unless: was }
          - { rectangle: black, box: [20, 0, 10, 10], if: was, unless: sold }";
    let shown = |values: &[_]| [5, 15, 25].map(|x| card(yaml, values).at(x, 5) == BLACK);
    assert_eq!(shown(&[]), [false, true, false]);
    for off in ["", "0", "false"] {
        assert_eq!(shown(&[("was", off)]), [false, true, false], "{off}");
    }
    assert_eq!(shown(&[("was", "79")]), [true, false, true]);
    assert_eq!(shown(&[("was", "79"), ("sold", "1")]), [true, false, false]);
}

#[test]
fn only_the_layers_that_are_shown_need_their_files() {
    let layers =
        "{ picture: /a, if: x }, { picture: /b }, { picture: /c/../%62 }, { text: t, font: /f }";
    let yaml = format!("variables: {{ x: '' }}\n{}", with_layers(layers));
    let card = fill(&yaml, &[]).unwrap();
    let assets: Vec<_> = card.assets().iter().map(ToString::to_string).collect();
    assert_eq!(assets, ["the layer picture /b", "the font /f"]);
}

#[test]
fn a_picture_is_fitted_to_its_box_and_may_be_enlarged() {
    let fitted = |fit| {
        layered(&format!(
            "{{ picture: requested, box: [0, 20, 100, 80], fit: {fit} }}"
        ))
    };
    assert_eq!(bounds(&fitted("contain")), [0, 35, 100, 85]);
    for fit in ["cover", "stretch"] {
        assert_eq!(bounds(&fitted(fit)), [0, 20, 100, 100]);
    }
    for fit in ["contain", "cover", "stretch"] {
        let picture = fitted(fit);
        let found = [(25, 45), (75, 45), (25, 75), (75, 75)].map(|(x, y)| picture.at(x, y));
        assert_eq!(found, CORNERS, "{fit}");
    }
}

#[test]
fn cover_cuts_where_stretch_squeezes() {
    let stripes = Picture::draw(90, 30, |x, _| [RED, GREEN, BLUE][x as usize / 30]).png();
    let left_edge = |fit| {
        let layers = with_layers(&format!("{{ picture: requested, fit: {fit} }}"));
        let (card, limits) = (fill(&layers, &[]).unwrap(), Limits::default());
        let job = CardJob::plan(card, stripes.clone(), &[], Recipe::default(), &limits);
        Picture::read(&job.unwrap().run().unwrap()).at(15, 50)
    };
    assert_eq!([left_edge("cover"), left_edge("stretch")], [GREEN, RED]);
}

#[test]
fn a_picture_at_its_own_size_is_copied_exactly() {
    let drawn = layered("{ picture: requested, box: [7, 9, 80, 40] }");
    let source = Picture::quarters(80, 40);
    let inside = Picture::draw(80, 40, |x, y| drawn.at(x + 7, y + 9));
    assert!(inside.pixels == source.pixels);
    assert_eq!(bounds(&drawn), [7, 9, 87, 49]);
}

#[test]
fn a_layer_picture_is_made_upright_before_it_is_fitted() {
    let drawn = layered("{ picture: /turned.jpg }");
    assert_eq!(bounds(&drawn), [25, 0, 75, 100]);
    let inside = Picture::draw(50, 100, |x, y| drawn.at(x + 25, y));
    inside.assert_quarters([BLUE, RED, YELLOW, GREEN]);
}

#[test]
fn layers_turn_clockwise_about_their_middle() {
    layered("{ picture: requested, fit: stretch, rotate: 90 }")
        .assert_quarters([BLUE, RED, YELLOW, GREEN]);
    let bar = layered("{ rectangle: black, box: [0, 45, 100, 10], rotate: 45 }");
    let found = [(25, 25), (75, 75), (25, 75), (5, 50)].map(|(x, y)| bar.at(x, y));
    assert_eq!(found, [BLACK, BLACK, WHITE, WHITE]);
}

#[test]
fn later_layers_cover_earlier_ones_as_far_as_they_are_opaque() {
    let over_black = |layer| layered(&format!("{{ rectangle: black }}, {layer}")).at(30, 40);
    assert_near(
        over_black("{ rectangle: white, opacity: 0.25 }"),
        [64, 64, 64, 255],
        1,
    );
    assert_near(
        over_black("{ rectangle: '#ff000080' }"),
        [128, 0, 0, 255],
        1,
    );
    assert_near(
        over_black("{ picture: requested, opacity: 0.5 }"),
        [110, 15, 15, 255],
        1,
    );
    assert_near(
        over_black("{ picture: /veil.png, opacity: 0.5 }"),
        [0, 0, 50, 255],
        1,
    );
}

#[test]
fn corners_are_rounded_smoothly_and_no_further_than_a_circle() {
    for kind in [
        "rectangle: black",
        "picture: requested, fit: cover",
        "text: ' ', background: black",
    ] {
        let (square, disc) = (
            layered(&format!("{{ {kind} }}")),
            layered(&format!("{{ {kind}, radius: 999 }}")),
        );
        let mut blended = 0;
        for (x, y) in (0..100).flat_map(|x| (0..100).map(move |y| (x, y))) {
            match (x as f32 - 49.5).hypot(y as f32 - 49.5) {
                ..49.0 => assert_eq!(disc.at(x, y), square.at(x, y), "{kind}"),
                51.0.. => assert_eq!(disc.at(x, y), WHITE, "{kind}"),
                _ => blended += u32::from(![WHITE, square.at(x, y)].contains(&disc.at(x, y))),
            }
        }
        assert!(blended > 200, "{kind}: {blended}");
    }
}

#[test]
fn a_transparent_canvas_stays_so_and_keeps_its_colours() {
    let yaml = "canvas: { width: 20, height: 10, background: transparent }\n\
                layers: [{ picture: /veil.png, box: [0, 0, 10, 10] }]";
    let drawn = card(yaml, &[]);
    assert_near(drawn.at(5, 5), [0, 0, 200, 128], 2);
    assert_eq!(drawn.at(15, 5)[3], 0);
}

#[test]
fn a_card_is_sized_as_a_picture_is() {
    let card = fill(
        &with_layers("{ rectangle: black, box: [20, 40, 40, 20] }"),
        &[],
    )
    .unwrap();
    for (width, height, fit, size, inked) in [
        (50, 80, Fit::Contain, (50, 50), [10, 20, 30, 30]),
        (50, 20, Fit::Cover, (50, 20), [10, 5, 30, 15]),
        (50, 20, Fit::Stretch, (50, 20), [10, 8, 30, 12]),
        (400, 400, Fit::Contain, (100, 100), [20, 40, 60, 60]),
    ] {
        let recipe = Recipe {
            height: Some(height),
            fit,
            ..wide(width, Format::Png)
        };
        let drawn = Picture::read(&draw(card.clone(), recipe, &Limits::default()).unwrap());
        assert_eq!((drawn.size(), bounds(&drawn)), (size, inked));
    }
}

#[test]
fn a_file_that_is_unfit_is_named_and_limits_count_every_layer() {
    let fault = |layers, limits| {
        let card = fill(&with_layers(layers), &[]).unwrap();
        draw(card, Recipe::default(), &limits)
            .unwrap_err()
            .to_string()
    };
    let usual = Limits::default();
    assert!(fault("{ picture: /x }", usual).starts_with("the layer picture /x: the file is not"));
    assert!(fault("{ text: a, font: /x }", usual).starts_with("the font /x: the file is not"));
    let thrice = "{ picture: requested }, { picture: requested }, { picture: requested }";
    let (mut few_in, mut few_out) = (usual, usual);
    (few_in.source_pixels, few_out.output_pixels) = (80 * 40, 9999);
    assert!(fault(thrice, few_in).contains("over 6400 pixels in all"));
    assert!(fault(thrice, few_out).contains("it would be 100 x 100"));
}

#[test]
fn any_layer_that_passes_its_checks_can_be_drawn_at_any_size() {
    let mut random = fastrand::Rng::with_seed(9);
    let kinds = [
        "picture: requested",
        "picture: /turned.jpg, fit: cover",
        "picture: /veil.png, fit: stretch",
        "rectangle: red",
        "text: 'a אב', size: 2048, background: red",
        "text: 'a b c', size: 1, align: end",
    ];
    for _ in 0..300 {
        let mut pick = |from: &[f32]| from[random.usize(..from.len())];
        let [x, y] = [(); 2].map(|()| pick(&[-8192.0, -30.5, 0.0, 0.49, 99.9, 8192.0]));
        let (width, height) = (pick(&[1.0, 1.5, 33.3, 8192.0]), pick(&[1.0, 2.7, 20.0]));
        let (rotate, radius) = (pick(&[0.0, 0.001, 45.0, -360.0]), pick(&[0.0, 0.1, 8192.0]));
        let kind = kinds[random.usize(..kinds.len())];
        let layer = format!(
            "{{ {kind}, box: [{x}, {y}, {width}, {height}], rotate: {rotate}, radius: {radius} }}"
        );
        let recipe = Recipe {
            height: Some(random.u32(1..40)),
            fit: [Fit::Contain, Fit::Cover, Fit::Stretch][random.usize(..3)],
            ..wide(random.u32(1..120), Format::Png)
        };
        let drawn = draw(
            fill(&with_layers(&layer), &[]).unwrap(),
            recipe,
            &Limits::default(),
        );
        assert!(drawn.is_ok(), "{layer} {recipe:?}: {drawn:?}");
    }
}
