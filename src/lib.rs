#![allow(dead_code)]
mod data;
mod error;
mod interrupt;
mod limits;
mod models;
mod numeric;
mod parameter;
mod posterior;
mod random;
mod remark;
mod sampler;
mod settings;
#[cfg(test)]
mod testing;
mod text;
