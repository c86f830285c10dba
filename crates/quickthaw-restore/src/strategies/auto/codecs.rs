//! Which frames are compressed, and how. It is pure.
//!
//! Reading and decoding run side by side, so a load takes as long as the slower of the two. Several
//! prices for the cores' time are tried. At each, every frame takes its cheapest form, and the mix that
//! loads soonest wins.

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::tuning;

/// What a nanosecond of decoding counts for, beside one of reading.
const CPU_PRICES: [f64; 11] = [0.0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.45, 0.7, 1.0, 2.0];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// No frame is made. The pages are read from their original, beside the running guest.
    Plain,
    Lz4,
    Zstd,
}

/// The bytes of some pages in each form.
#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    pub plain: u64,
    pub lz4: u64,
    pub zstd: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Host {
    pub disk: Disk,
    pub decoders: usize,
}

impl Sizes {
    pub fn stored(self, form: Form) -> u64 {
        match form {
            Form::Plain => self.plain,
            Form::Lz4 => self.lz4,
            Form::Zstd => self.zstd,
        }
    }

    /// A guest waits for its frames before it starts, so a small saving would cost more than it gives.
    fn forms(self) -> impl Iterator<Item = Form> {
        let most = self.plain - self.plain / tuning::FRAME_SAVES_ONE_IN;
        let compressed = [Form::Lz4, Form::Zstd].into_iter();
        [Form::Plain].into_iter().chain(compressed.filter(move |&form| self.stored(form) <= most))
    }
}

impl Host {
    /// False if the disk outruns the fastest codec, whatever the pages hold.
    pub fn may_gain(self) -> bool {
        let bytes = 1 << 20;
        self.decoding_ns(bytes, Form::Lz4) < self.reading_ns(bytes)
    }

    /// With all decoders at work. They share their cores with the VMM's start and the kernel's reading.
    pub fn decoding_ns(self, bytes: u64, form: Form) -> f64 {
        let rate = match form {
            Form::Plain => return 0.0,
            Form::Lz4 => tuning::LZ4_BYTES_PER_SECOND,
            Form::Zstd => tuning::ZSTD_BYTES_PER_SECOND,
        };
        bytes as f64 * 1e9 / rate as f64 / (self.decoders as f64 - 0.5).max(1.0)
    }

    fn reading_ns(self, bytes: u64) -> f64 {
        bytes as f64 * 1e9 / self.disk.bytes_per_second as f64
    }

    pub fn choose(self, frames: &[Sizes]) -> Vec<Form> {
        let times = |sizes: &Sizes, form| {
            (self.reading_ns(sizes.stored(form)), self.decoding_ns(sizes.plain, form))
        };
        let mix = |cpu_price: f64| {
            let cheapest = |sizes: &Sizes| {
                let price = |form| times(sizes, form).0 + cpu_price * times(sizes, form).1;
                sizes.forms().min_by(|&a, &b| price(a).total_cmp(&price(b))).unwrap_or(Form::Plain)
            };
            Vec::from_iter(frames.iter().map(cheapest))
        };
        let sums = |forms: &[Form]| {
            let each = frames.iter().zip(forms).map(|(sizes, &form)| times(sizes, form));
            each.fold((0.0, 0.0), |sum, it| (sum.0 + it.0, sum.1 + it.1))
        };
        // The two never overlap entirely, and cores that decode are not the guest's.
        let total =
            |(reading, decoding): (f64, f64)| reading.max(decoding) + reading.min(decoding) / 4.0;
        let mixes = [vec![Form::Plain; frames.len()]].into_iter().chain(CPU_PRICES.map(mix));
        let mut forms =
            mixes.min_by(|a, b| total(sums(a)).total_cmp(&total(sums(b)))).unwrap_or_default();

        // Frames that are alike all change their form at the same price, which may leave the disk or the
        // cores idle. So single ones change too, spread evenly over the set.
        let mut order = Vec::from_iter(0..frames.len());
        order.sort_by_key(|index| index.reverse_bits());
        let mut sum = sums(&forms);
        for index in order {
            for form in frames[index].forms() {
                let (old, new) = (times(&frames[index], forms[index]), times(&frames[index], form));
                let changed = (sum.0 - old.0 + new.0, sum.1 - old.1 + new.1);
                if total(changed) < total(sum) {
                    (forms[index], sum) = (form, changed);
                }
            }
        }
        forms
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEAP: Sizes = Sizes { plain: 2_000_000, lz4: 900_000, zstd: 620_000 };
    const WEIGHTS: Sizes = Sizes { plain: 2_000_000, lz4: 2_000_000, zstd: 1_800_000 };

    fn choose(megabytes: u64, decoders: usize) -> Vec<Form> {
        let disk = Disk { bytes_per_second: megabytes * 1_000_000, ..Disk::ASSUMED };
        Host { disk, decoders }.choose(&[HEAP, WEIGHTS])
    }

    #[test]
    fn the_faster_the_disk_the_lighter_the_codec_and_weights_are_left_alone() {
        assert_eq!(choose(125, 2), [Form::Zstd, Form::Plain]);
        assert_eq!(choose(3000, 2), [Form::Lz4, Form::Plain]);
        assert_eq!(choose(9000, 2), [Form::Plain, Form::Plain]);
    }

    #[test]
    fn frames_that_are_alike_are_mixed_to_keep_both_the_disk_and_the_cores_busy() {
        let list = Sizes { plain: 2_000_000, lz4: 760_000, zstd: 330_000 };
        let disk = Disk { bytes_per_second: 540_000_000, ..Disk::ASSUMED };
        let forms = Host { disk, decoders: 2 }.choose(&[list; 64]);
        for part in forms.chunks(16) {
            assert!(part.contains(&Form::Lz4) && part.contains(&Form::Zstd), "{forms:?}");
        }
    }

    #[test]
    fn more_cores_afford_a_heavier_codec() {
        assert_eq!(choose(3000, 8), [Form::Zstd, Form::Plain]);
    }
}
