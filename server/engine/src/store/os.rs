//! What the engine asks of the kernel, the C library and the processor.

#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::ptr::{self, NonNull};

/// Address space that reads as zeros and takes no memory until it is written.
pub(super) struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: a mapping is plain memory that belongs to no thread.
unsafe impl Send for Mapping {}

impl Mapping {
    pub fn new(len: usize) -> Self {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: an anonymous mapping at an address of the kernel's choice aliases nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, access, kind, -1, 0) };
        match NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED) {
            Some(start) => Self { start, len },
            None => handle_alloc_error(Layout::array::<u8>(len).unwrap_or(Layout::new::<u8>())),
        }
    }

    pub fn start(&self) -> NonNull<u8> {
        self.start
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that `new` mapped, and its owner has stopped using it.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len) };
    }
}

/// Hints that change how pages are backed, and never what they hold.
#[derive(Clone, Copy)]
pub(super) enum Advice {
    /// Back them now, in one call rather than one fault a page.
    Populate,
    /// Use no huge page, which would make untouched neighbours resident.
    SmallPages,
    /// Move them to a huge page.
    HugePages,
}

/// Gives a hint. A kernel that does not know it is only slower.
pub(super) fn advise(start: NonNull<u8>, len: usize, advice: Advice) {
    #[cfg(target_os = "linux")]
    {
        const MADV_COLLAPSE: libc::c_int = 25;
        let calls: &[_] = match advice {
            Advice::Populate => &[libc::MADV_POPULATE_WRITE],
            Advice::SmallPages => &[libc::MADV_NOHUGEPAGE],
            Advice::HugePages => &[libc::MADV_HUGEPAGE, MADV_COLLAPSE],
        };
        for &call in calls {
            // SAFETY: none of these changes the contents of memory.
            unsafe { libc::madvise(start.as_ptr().cast(), len, call) };
        }
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (start, len, advice);
}

/// Returns pages to the system. They stay mapped, with unspecified contents.
///
/// # Safety
/// The range is page-aligned, lies in a [`Mapping`], and nothing refers to its contents.
pub(super) unsafe fn release(start: NonNull<u8>, len: usize) {
    #[cfg(target_os = "linux")]
    let advice = libc::MADV_DONTNEED;
    #[cfg(not(target_os = "linux"))]
    let advice = libc::MADV_FREE;
    // SAFETY: the caller gives up the contents.
    unsafe { libc::madvise(start.as_ptr().cast(), len, advice) };
}

/// Has the general allocator return its free pages to the system.
pub(crate) fn trim_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes the allocator's own locks and touches only free memory.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Starts loading the cache line at `address`, which need not be valid.
#[inline(always)]
pub(super) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch neither faults nor reads anything into the program.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch neither faults nor reads anything into the program.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

/// The same for a line that is about to be written, which spares a second trip to its last writer.
#[inline(always)]
pub(super) fn prefetch_for_write<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: as for `prefetch`. Processors without the instruction run it as a no-op.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    prefetch(address);
}
