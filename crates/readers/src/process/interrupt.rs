//! The interrupt flag, which asks a job to stop. Reading and writing poll the flag, and the engine
//! learns of it through its observer, the callback to which it reports progress.
//!
//! The command-line program has one flag, which a signal handler sets. A program that runs several
//! jobs through the library gives each job its own flag, which all the threads of that job share.

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use tractable_core::error::{Error, Result};

/// The stack size of a worker thread, which may have to do the same work as the main thread of a
/// process.
const STACK_BYTES: usize = 8 << 20;

/// The flag that every thread uses until it is given that of a particular job.
static PROCESS_FLAG: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

thread_local! {
    static THREAD_FLAG: RefCell<Arc<AtomicBool>> = RefCell::new(PROCESS_FLAG.clone());
}

/// Returns the interrupt flag of the job that this thread works for.
pub fn current_flag() -> Arc<AtomicBool> {
    THREAD_FLAG.with_borrow(Arc::clone)
}

/// Makes `flag` the interrupt flag of this thread.
pub fn set_thread_flag(flag: Arc<AtomicBool>) {
    THREAD_FLAG.set(flag);
}

/// Builds a pool of `threads` worker threads that all use `flag`. Zero threads means one for each
/// core.
pub fn thread_pool(threads: usize, flag: Arc<AtomicBool>) -> Result<rayon::ThreadPool> {
    let builder = rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .stack_size(STACK_BYTES);
    let pool = builder
        .start_handler(move |_| set_thread_flag(flag.clone()))
        .build();
    pool.map_err(|cause| Error::Failure(format!("cannot start threads: {cause}")))
}

/// Returns whether this thread's interrupt flag has been set.
pub fn is_requested() -> bool {
    THREAD_FLAG.with_borrow(|flag| flag.load(Ordering::Relaxed))
}

/// Returns `Error::Interrupted` if this thread's interrupt flag has been set.
pub fn check() -> Result<()> {
    if is_requested() {
        Err(Error::Interrupted)
    } else {
        Ok(())
    }
}
