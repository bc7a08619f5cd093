//! Text, judged by where its ink is.

use super::*;

/// In a box from 20 to 320 across and 20 to 220 down, with these further settings.
fn written(words: &str, settings: &str) -> Picture {
    let yaml = format!(
        "canvas: {{ width: 340, height: 240 }}\nvariables: {{ a: null }}\n\
         layers: [{{ text: '{{a}}', box: [20, 20, 300, 200], {settings} }}]"
    );
    card(&yaml, &[("a", words)])
}

/// The height of the ink in each run of columns, from the left.
fn heights(picture: &Picture) -> Vec<u32> {
    let height = |(from, to): (u32, u32)| {
        let part = Picture::draw(to - from, picture.height, |x, y| picture.at(from + x, y));
        bounds(&part)[3] - bounds(&part)[1]
    };
    inked_columns(picture).into_iter().map(height).collect()
}

#[track_caller]
fn assert_in_its_box(picture: &Picture) {
    let found @ [left, top, right, bottom] = bounds(picture);
    assert!(
        left >= 20 && top >= 20 && right <= 321 && bottom <= 220,
        "{found:?}"
    );
}

#[test]
fn text_wraps_between_words_as_if_it_had_been_broken_there() {
    let wrapped = written("HELLO THERE BIG WIDE WORLD", "size: 40");
    assert!(wrapped.pixels == written("HELLO THERE\nBIG WIDE\nWORLD", "size: 40").pixels);
    let tops: Vec<_> = inked_rows(&wrapped).iter().map(|row| row.0).collect();
    assert_eq!((tops.len(), tops[2] - tops[0]), (3, 96));
    assert_in_its_box(&wrapped);

    let spaced = inked_rows(&written("H\n\nH", "size: 20, line_height: 2"));
    assert_eq!(spaced[1].0 - spaced[0].0, 80);
}

#[test]
fn text_is_aligned_in_its_box() {
    let at = |settings| bounds(&written("HH", &format!("size: 20, {settings}")));
    let near = |found: u32, wanted: u32| assert!(found.abs_diff(wanted) <= 5, "{found} {wanted}");
    near(at("align: left")[0], 20);
    near(at("align: right")[2], 320);
    assert_eq!(
        [at("align: start"), at("align: end")],
        [at("align: left"), at("align: right")]
    );
    let [left, top, right, bottom] = at("align: center, valign: middle");
    near(left + right, 340);
    near(top + bottom, 240);
    near(at("valign: top")[1], 20);
    near(at("valign: bottom")[3], 220);
    assert_eq!(at("padding: 30"), at("padding: 0").map(|side| side + 30));
}

#[test]
fn text_shrinks_just_enough_to_fit() {
    let word = written("UNBREAKABLE", "size: 100");
    assert_in_its_box(&word);
    assert!(inked_rows(&word).len() == 1 && bounds(&word)[2] > 312);

    let many = written(&"HELLO THERE ".repeat(12), "size: 100");
    assert_in_its_box(&many);
    // Any larger, and four words would not go on a line, nor eight lines in the box.
    assert!(inked_rows(&many).len() == 6 && bounds(&many)[2] > 312);

    let two = written(&"HELLO THERE ".repeat(4), "size: 100, lines: 2");
    assert_eq!(inked_rows(&two).len(), 2);
    assert_eq!(heights(&written("H", "size: 100")), [73]);
}

#[test]
fn at_its_least_size_text_breaks_words_and_then_ends_in_an_ellipsis() {
    let broken = written(&"H".repeat(15), "size: 40, min_size: 40");
    assert_eq!(inked_rows(&broken).len(), 2);
    for words in [
        "H ".repeat(400),
        "H".repeat(900),
        "H\n".repeat(50),
        "ם ".repeat(400),
    ] {
        let cut = written(&words, "size: 60, min_size: 40");
        assert_in_its_box(&cut);
        assert_eq!(inked_rows(&cut).len(), 4);
    }
    for words in ["H ".repeat(50), "H\nH".into()] {
        let found = heights(&written(&words, "size: 40, min_size: 40, lines: 1"));
        assert!(found.ends_with(&[5, 5, 5]) && found[0] > 28, "{found:?}");
    }
}

#[test]
fn an_accent_sits_on_its_letter_however_it_is_encoded() {
    let big = |words| written(words, "size: 100");
    assert!(big("Café ñ").pixels == big("Cafe\u{301} n\u{303}").pixels);
    // Unicode has no single character for the second.
    for (plain, accented) in [("e", "é"), ("x", "x\u{301}")] {
        let (plain, accented) = (big(plain), big(accented));
        assert_eq!(inked_rows(&accented)[1..], inked_rows(&plain));
        assert_eq!(inked_columns(&accented), inked_columns(&plain));
    }
}

#[test]
fn hebrew_runs_from_the_right_with_its_numbers_from_the_left() {
    let of = |words| heights(&written(words, "size: 60"));
    let (yod, lamed, one, dot) = (of("י")[0], of("ל")[0], of("1")[0], of(".")[0]);
    assert!(yod < lamed);
    assert_eq!(of("י ל"), [lamed, yod]);
    assert_eq!(of("י 1.11 ל"), [lamed, one, dot, one, one, yod]);
    assert_eq!(of("H י ל"), [of("H")[0], lamed, yod]);
    assert!(bounds(&written("י ל", "size: 60"))[2] > 310);
    assert!(bounds(&written("י ל", "size: 60, align: left"))[0] < 30);

    // The first word stays on the first line.
    let wrapped = written("יייייייי לללל", "size: 100, min_size: 100, line_height: 1");
    let rows: Vec<_> = inked_rows(&wrapped)
        .iter()
        .map(|row| row.1 - row.0)
        .collect();
    assert!(rows.len() == 2 && rows[0] < rows[1], "{rows:?}");
}

#[test]
fn a_value_in_the_other_direction_leaves_the_words_around_it_in_order() {
    let of = |words| heights(&written(words, "size: 60"))[0];
    let drawn = |text, value| {
        let layer = format!("{{ text: '{text}', size: 60 }}");
        let start = "canvas: { width: 600, height: 90 }\nvariables: { a: null }";
        heights(&card(
            &format!("{start}\nlayers: [{layer}]"),
            &[("a", value)],
        ))
    };
    assert_eq!(drawn("x {a} 1", "י ל"), ["x", "ל", "י", "1"].map(of));
    assert_eq!(drawn("י {a} 1", "x l"), ["1", "x", "l", "י"].map(of));
}

#[test]
fn arabic_letters_join() {
    let pieces = |words| inked_columns(&written(words, "size: 60")).len();
    assert_eq!([pieces("ببب"), pieces("ب\u{200c}ب\u{200c}ب")], [1, 3]);
}

#[test]
fn a_layer_s_own_font_is_used_and_the_default_fills_its_gaps() {
    let width = |words, settings| bounds(&written(words, settings))[2];
    assert!(width("iiiii", "font: /mono.ttf") > width("iiiii", "") + 50);
    assert!(width("HHHHH", "weight: bold") > width("HHHHH", "") + 10);
    // The serif face has no Hebrew.
    let hebrew = |settings| heights(&written("י ל", settings));
    assert_eq!(hebrew("font: /serif.ttf"), hebrew(""));
}

#[test]
fn text_has_its_colour_and_opacity_and_turns_with_its_layer() {
    let faint = written("█", "size: 100, color: red, opacity: 0.5");
    assert_near(faint.at(50, 80), [255, 127, 127, 255], 1);
    let [left, top, ..] = bounds(&written("H", "rotate: 180"));
    assert!(left > 270 && top > 160);
}

#[test]
fn a_value_is_drawn_as_it_is() {
    let literal = "canvas: { width: 340, height: 240 }\n\
                   layers: [{ text: '{{a}} <b>&amp;%n\\n', box: [20, 20, 300, 200] }]";
    assert!(written("{a} <b>&amp;%n\\n", "").pixels == card(literal, &[]).pixels);
}

#[test]
fn no_mix_of_scripts_and_controls_fails_to_draw() {
    let mut random = fastrand::Rng::with_seed(9);
    let alphabet = "aW 1.\n\r\t\0\u{1c}\u{85}\u{ad}\u{301}\u{200d}\u{200f}\u{2029}\u{202e}\u{2067}\
                    \u{fe0f}\u{10ffff}אלبلا漢क्षि😀(";
    let alphabet: Vec<_> = alphabet.chars().collect();
    for _ in 0..200 {
        let pick = |_| alphabet[random.usize(..alphabet.len())];
        let words: String = (0..24).map(pick).collect();
        let (width, lines) = (random.u32(1..60), random.u32(1..4));
        let layer = format!("{{ text: '{{a}}', box: [0, 0, {width}, 50], lines: {lines} }}");
        let yaml = format!("variables: {{ a: null }}\n{}", with_layers(&layer));
        let card = fill(&yaml, &[("a", &words)]).unwrap();
        let drawn = draw(card, wide(20, Format::Png), &Limits::default());
        assert!(drawn.is_ok(), "{words:?}");
    }
}
