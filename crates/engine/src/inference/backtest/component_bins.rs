//! Merges the nearly equal components of many mixtures, so that quantiles are quick to find.
//!
//! The components are binned by scale, location, degrees of freedom and skew, and each bin becomes
//! one component with the bin's weighted moments. That moves a quantile by about 2e-4 of its value.

use crate::numeric::distribution::{AverageDistribution, Component, Mixture};
use crate::numeric::vector;

/// The width of a bin in the log of a component's scale.
const LOG_SCALE_BIN_WIDTH: f64 = 0.05;
/// The width of a bin in a component's location, in units of its scale.
const LOCATION_BIN_WIDTH: f64 = 0.25;
/// The width of a bin in the reciprocal of a component's degrees of freedom.
const INVERSE_DF_BIN_WIDTH: f64 = 0.01;
/// The width of a bin in a component's skew parameter.
const SKEW_BIN_WIDTH: f64 = 0.05;
/// Components with at most this weight are dropped. They cannot move a quantile at any
/// permitted level.
const NEGLIGIBLE_WEIGHT: f64 = 1e-13;

/// The number of slots of the hash table at first. The one-step forecast of a stochastic volatility
/// model fills a few hundred bins.
const INITIAL_SLOTS: usize = 1024;
/// The mark of a slot that holds no bin.
const EMPTY_SLOT: u32 = u32::MAX;

/// The position of a bin: the bits of its four rounded coordinates.
type BinKey = [u64; 4];

/// The weighted sums over the components of one bin.
#[derive(Default)]
struct Bin {
    key: BinKey,
    weight: f64,
    /// The location of the bin's first component, from which the other locations are measured.
    first_location: f64,
    offset: f64,
    squared_offset: f64,
    squared_scale: f64,
    inverse_df: f64,
    skew: f64,
}

impl Bin {
    /// Returns the one component that stands for the bin. Its location, inverse degrees of freedom
    /// and skew are weighted means. Its squared scale is the mean squared scale, plus a term for
    /// the variance of the locations.
    fn merged(&self) -> Component {
        let mean_offset = self.offset / self.weight;
        let inverse_df = self.inverse_df / self.weight;
        let location_variance = (self.squared_offset / self.weight - mean_offset.powi(2)).max(0.0);
        // A Student t distribution has a squared scale of 1 − 2 / df times its variance.
        let location_term = location_variance * (1.0 - 2.0 * inverse_df).max(0.0);
        Component {
            weight: self.weight,
            location: self.first_location + mean_offset,
            scale: (self.squared_scale / self.weight + location_term).sqrt(),
            df: 1.0 / inverse_df,
            skew: self.skew / self.weight,
        }
    }
}

/// The bins of the components that have been added so far.
struct ComponentBins {
    /// The location that lies in the middle of a bin, whatever the scale is.
    central_location: f64,
    /// The bins, in the order of their first components.
    bins: Vec<Bin>,
    /// A hash table with linear probing, whose slots hold indices into `bins`. A backtest looks up
    /// millions of keys, for which the standard library's hash function is several times slower.
    slots: Vec<u32>,
    /// The keys of the components that are being added.
    keys: Vec<BinKey>,
}

/// Returns the key of the bin to which a component belongs.
#[inline(always)]
fn bin_key(component: &Component, central_location: f64) -> BinKey {
    /// Adding this rounds a number to a whole one, and leaves that in the lowest bits.
    const ROUNDING_CONSTANT: f64 = 1.5 * (1u64 << 52) as f64;
    let rounded = |coordinate: f64| (coordinate + ROUNDING_CONSTANT).to_bits();
    [
        rounded(vector::ln(component.scale) * (1.0 / LOG_SCALE_BIN_WIDTH)),
        rounded((component.location - central_location) / (component.scale * LOCATION_BIN_WIDTH)),
        rounded(1.0 / (component.df * INVERSE_DF_BIN_WIDTH)),
        rounded(component.skew * (1.0 / SKEW_BIN_WIDTH)),
    ]
}

impl ComponentBins {
    /// Returns empty bins, laid out around `central_location`.
    fn around(central_location: f64) -> Self {
        Self {
            central_location,
            bins: Vec::new(),
            slots: vec![EMPTY_SLOT; INITIAL_SLOTS],
            keys: Vec::new(),
        }
    }

    /// Returns the slot that holds the bin with this `key`, or the empty one where it belongs.
    #[inline(always)]
    fn slot_of(&self, key: BinKey) -> usize {
        /// The golden ratio times 2^64, whose multiples spread consecutive numbers evenly.
        const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
        let [scale, location, df, skew] = key;
        let packed = scale ^ location << 16 ^ df << 32 ^ skew << 40;
        let mask = self.slots.len() - 1;
        let mut slot =
            (packed.wrapping_mul(MULTIPLIER) >> (64 - self.slots.len().ilog2())) as usize;
        while self.slots[slot] != EMPTY_SLOT && self.bins[self.slots[slot] as usize].key != key {
            slot = (slot + 1) & mask;
        }
        slot
    }

    /// Doubles the hash table until it stays at most half full with `count` more bins.
    fn reserve(&mut self, count: usize) {
        let needed = 2 * (self.bins.len() + count);
        if needed > self.slots.len() {
            self.slots = vec![EMPTY_SLOT; needed.next_power_of_two()];
            for index in 0..self.bins.len() {
                let slot = self.slot_of(self.bins[index].key);
                self.slots[slot] = index as u32;
            }
        }
    }

    /// Adds the `components` of a mixture that has this `mixture_weight`.
    fn add(&mut self, mixture_weight: f64, components: &[Component]) {
        self.reserve(components.len());
        let central_location = self.central_location;
        let mut keys = std::mem::take(&mut self.keys);
        keys.resize(components.len(), BinKey::default());
        vector::vectorised(
            #[inline(always)]
            || {
                for (key, component) in keys.iter_mut().zip(components) {
                    *key = bin_key(component, central_location);
                }
            },
        );
        for (&key, component) in keys.iter().zip(components) {
            let weight = mixture_weight * component.weight;
            if weight <= NEGLIGIBLE_WEIGHT {
                continue;
            }
            let slot = self.slot_of(key);
            if self.slots[slot] == EMPTY_SLOT {
                self.slots[slot] = self.bins.len() as u32;
                self.bins.push(Bin {
                    key,
                    first_location: component.location,
                    ..Bin::default()
                });
            }
            let bin = &mut self.bins[self.slots[slot] as usize];
            let offset = component.location - bin.first_location;
            bin.weight += weight;
            bin.offset += weight * offset;
            bin.squared_offset += weight * offset * offset;
            bin.squared_scale += weight * component.scale * component.scale;
            bin.inverse_df += weight / component.df;
            bin.skew += weight * component.skew;
        }
        self.keys = keys;
    }

    /// Returns the mixture with one component for each bin.
    fn into_mixture(self) -> Mixture {
        Mixture {
            components: self.bins.iter().map(Bin::merged).collect(),
        }
    }
}

/// Returns nearly the same distribution as the `mixture` over parameter draws, with far fewer
/// components. Returns `None` if there is only one draw, or if the draws' distributions are not
/// mixtures.
pub fn merge_components(mixture: &AverageDistribution) -> Option<Mixture> {
    if mixture.distributions.len() == 1 {
        return None;
    }
    let draws = || mixture.weights.iter().zip(&mixture.distributions);
    let mut mean_location = 0.0;
    for (weight, distribution) in draws() {
        for component in distribution.components()?.iter() {
            mean_location += weight * component.weight * component.location;
        }
    }
    let mut bins = ComponentBins::around(mean_location);
    for (&weight, distribution) in draws() {
        bins.add(weight, &distribution.components()?);
    }
    Some(bins.into_mixture())
}
