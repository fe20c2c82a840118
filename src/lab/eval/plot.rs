//! A table's columns as an SVG chart.

use anyhow::{Context, Result};
use plotters::prelude::*;
use serde_json::Value;

use super::{Table, cell_text, titles::title};

/// Okabe and Ito's colours, which people with colour blindness can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    /// A group of bars for each value of `x`.
    Bars,
    Lines,
    /// With `x` on a logarithmic scale.
    LogLines,
}

/// `x`, `y` and `series` name columns.
#[derive(Clone, Copy)]
pub struct Plot {
    pub title: &'static str,
    pub shape: Shape,
    pub x: &'static str,
    pub y: &'static str,
    pub series: &'static str,
    /// The column that says how far each error bar reaches, either way.
    pub error: Option<&'static str>,
    /// Picks the rows.
    pub only: fn(&[Value]) -> bool,
}

impl Plot {
    pub fn new(title: &'static str, shape: Shape, [x, y, series]: [&'static str; 3]) -> Self {
        Self { title, shape, x, y, series, error: None, only: |_| true }
    }

    pub fn with_error(self, column: &'static str) -> Self {
        Self { error: Some(column), ..self }
    }

    pub fn draw(&self, table: &Table) -> Result<String> {
        let column = |name| {
            let found = table.columns.iter().position(|&column| column == name);
            found.with_context(|| format!("{} has no column {name}", table.name))
        };
        let (x, y, series) = (column(self.x)?, column(self.y)?, column(self.series)?);
        let (error, mut errors) = (self.error.map(column).transpose()?, Vec::new());
        let (mut names, mut groups, mut points) = (Vec::new(), Vec::new(), Vec::new());
        for row in table.rows.iter().filter(|row| (self.only)(row)) {
            let across = match self.shape {
                Shape::Bars => Some(index_in(&mut groups, &row[x]) as f64),
                Shape::Lines => row[x].as_f64(),
                Shape::LogLines => row[x].as_f64().map(f64::log10),
            };
            let name = index_in(&mut names, &row[series]);
            let point = across.zip(row[y].as_f64());
            points.extend(point.map(|point| (name, point)));
            let reach = error.and_then(|error| row[error].as_f64());
            errors.extend(
                point.zip(reach).map(|((x, y), reach)| (name, x, (y - reach).max(0.0), y + reach)),
            );
        }
        let xs = || points.iter().map(|(_, point)| point.0);
        let (left, right) =
            (xs().reduce(f64::min).unwrap_or(0.0), xs().reduce(f64::max).unwrap_or(0.0));
        let margin = if self.shape == Shape::Bars || left == right { 0.5 } else { 0.0 };
        let top = points.iter().map(|(_, point)| point.1).fold(1e-9, f64::max);
        let top = errors.iter().map(|error| error.3).fold(top, f64::max);

        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (520, 340)).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .caption(self.title, ("sans-serif", 19))
            .margin(12)
            .x_label_area_size(42)
            .y_label_area_size(66)
            // The legend goes in the room above the data.
            .build_cartesian_2d(
                left - margin..right + margin,
                0.0..top * (1.12 + 0.09 * names.len() as f64),
            )?;
        let label = |&x: &f64| match self.shape {
            Shape::Bars if (x - x.round()).abs() > 1e-6 => String::new(),
            Shape::Bars => groups.get(x.round() as usize).cloned().unwrap_or_default(),
            Shape::Lines => short(x),
            Shape::LogLines => format!("{:.0}", 10f64.powf(x)),
        };
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .label_style(("sans-serif", 15))
            .x_labels(groups.len().max(6) + 1)
            .x_label_formatter(&label)
            .y_label_formatter(&|&y| short(y))
            .x_desc(title(self.x))
            .y_desc(title(self.y))
            .draw()?;
        for ((index, name), colour) in names.iter().enumerate().zip(COLOURS.into_iter().cycle()) {
            let own = points.iter().filter(|point| point.0 == index).map(|point| point.1);
            let width = 0.8 / names.len() as f64;
            let bar = |(x, y): (f64, f64)| {
                let start = x - 0.4 + width * index as f64;
                Rectangle::new([(start, 0.0), (start + 0.92 * width, y)], colour.filled())
            };
            let drawn = match self.shape {
                Shape::Bars => chart.draw_series(own.map(bar))?,
                _ => chart.draw_series(LineSeries::new(own, colour.stroke_width(2)))?,
            };
            let key = move |(x, y)| Rectangle::new([(x, y - 4), (x + 14, y + 4)], colour.filled());
            drawn.label(format!("{}: {name}", title(self.series))).legend(key);
            let shift =
                if self.shape == Shape::Bars { width * (index as f64 + 0.46) - 0.4 } else { 0.0 };
            let own = errors.iter().filter(|error| error.0 == index);
            chart.draw_series(own.map(|&(_, x, low, high)| {
                PathElement::new([(x + shift, low), (x + shift, high)], BLACK.mix(0.7))
            }))?;
        }
        let mut legend = chart.configure_series_labels();
        legend.position(SeriesLabelPosition::UpperRight).label_font(("sans-serif", 15)).draw()?;
        drop(chart);
        area.present()?;
        drop(area);
        Ok(svg)
    }
}

fn index_in(seen: &mut Vec<String>, cell: &Value) -> usize {
    let text = cell_text(cell);
    seen.iter().position(|known| *known == text).unwrap_or_else(|| {
        seen.push(text);
        seen.len() - 1
    })
}

fn short(number: f64) -> String {
    if number >= 1e6 {
        return format!("{number:.1e}");
    }
    ((number * 1e6).round() / 1e6).to_string()
}
