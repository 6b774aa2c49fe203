import ij.CompositeImage;
import ij.ImagePlus;
import ij.io.Opener;
import ij.measure.Calibration;
import ij.process.LUT;

/** Prints, for each file, one line of tab-separated facts as ImageJ reads them. */
public class DescribeImage {
    public static void main(String[] paths) throws Exception {
        java.io.PrintStream out = new java.io.PrintStream(System.out, true, "UTF-8");
        for (String path : paths) {
            ImagePlus image = new Opener().openImage(path);
            Calibration size = image.getCalibration();
            int channels = image.getNChannels(), last = image.getStackSize();
            LUT table = image.isComposite()
                ? ((CompositeImage) image).getChannelLut(channels) : image.getProcessor().getLut();
            out.println(String.join("\t",
                channels + " " + image.getNSlices() + " " + image.getNFrames(),
                image.isComposite() ? ((CompositeImage) image).getModeAsString() : "plain",
                size.pixelWidth + " " + size.pixelHeight + " " + size.pixelDepth + " "
                    + size.getUnit() + " " + size.frameInterval + " " + size.getTimeUnit(),
                ("" + image.getStack().getSliceLabel(last)).split("\n")[0],
                table == null ? "rgb" : String.format("#%06x #%06x %s",
                    table.getRGB(255) & 0xffffff, table.getRGB(2) & 0xffffff, table.max),
                "" + image.getStack().getProcessor(last).getf(3, 2)));
        }
        System.exit(0);
    }
}
